"""Django's Redis cache backend, against the empty server whose URL is the argument."""

import sys
import time

from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

BACKEND = "django.core.cache.backends.redis.RedisCache"
settings.configure(
    CACHES={"default": {"BACKEND": BACKEND, "LOCATION": sys.argv[1]}},
    SECRET_KEY="for this test only",
)

cache.set("object", {"list": [1, None, "é"]})
assert cache.get("object") == {"list": [1, None, "é"]}
assert cache.get("object", "default", version=2) == "default"
assert cache.add("count", 1)
assert not cache.add("count", 2)
assert cache.incr("count", 10) == 11
assert cache.decr("count") == 10
assert cache.get_or_set("lazy", lambda: "made") == "made"
assert cache.touch("lazy", None)
assert not cache.touch("absent")
assert cache.delete("lazy")
assert not cache.has_key("lazy")

many = {f"key{number}": number for number in range(50)}
assert cache.set_many(many) == []
assert cache.get_many([*many, "absent"]) == many
cache.delete_many(many)
assert cache.get_many(many) == {}

cache.set("brief", "value", timeout=1)
while cache.has_key("brief"):
    time.sleep(0.01)
assert cache.add("brief", "again")

visit = SessionStore()
visit["user"] = 7
visit.save()
assert SessionStore(visit.session_key)["user"] == 7

assert cache.clear()
assert cache.get_many(["object", "count", "brief"]) == {}
print("passed")
