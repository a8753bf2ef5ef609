"""redis-py, against the empty server whose URL is the argument."""

import asyncio
import sys
from concurrent.futures import ThreadPoolExecutor

import redis
import redis.asyncio

URL = sys.argv[1]


def failure(call, *arguments):
    try:
        call(*arguments)
    except redis.RedisError as error:
        return error
    raise AssertionError("the call succeeded")


def commands(client):
    assert client.ping()
    assert client.set(b"\0\xff", bytes(range(256)))
    assert client.get(b"\0\xff") == bytes(range(256))
    assert client.set("a", 1, nx=True, ex=10_000)
    assert client.set("a", 2, nx=True) is None
    assert 0 < client.ttl("a") <= 10_000
    assert client.incrbyfloat("a", 0.5) == 1.5
    assert client.mset({"b": "x", "c": "y"})
    assert client.mget("a", "absent", "c") == [b"1.5", None, b"y"]
    assert str(failure(client.incr, "b")) == "value is not an integer or out of range"
    assert client.delete("a", "b", "absent") == 2
    assert client.info()["redis_mode"] == "standalone"
    assert client.config_get("databases") == {"databases": "16"}
    assert client.command()["mset"]["step_count"] == 2


def pipeline_and_scan(client):
    keys = [b"key:%d" % number for number in range(300)]
    pipeline = client.pipeline(transaction=False)
    for key in keys:
        pipeline.set(key, key).get(key)
    assert pipeline.execute() == [reply for key in keys for reply in (True, key)]
    assert set(client.scan_iter("key:*")) == set(keys)


def transactions(client):
    with client.pipeline() as pipeline:
        pipeline.watch("left")
        client.set("left", 100)
        pipeline.multi()
        pipeline.set("left", 0)
        assert isinstance(failure(pipeline.execute), redis.WatchError)

    def move_one(pipeline):
        left, right = (int(value or 0) for value in pipeline.mget("left", "right"))
        pipeline.multi()
        pipeline.set("left", left - 1).set("right", right + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: client.transaction(move_one, "left"), range(40)))
    assert client.mget("left", "right") == [b"60", b"40"]


async def concurrent_calls():
    async with redis.asyncio.from_url(URL) as client:
        counts = await asyncio.gather(*(client.incr("count") for _ in range(20)))
    assert sorted(counts) == list(range(1, 21))


for check in (commands, pipeline_and_scan, transactions):
    check(redis.from_url(URL))
asyncio.run(concurrent_calls())
print("passed")
