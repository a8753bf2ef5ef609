// node-redis, against the empty server whose URL is the argument.

const assert = require("node:assert/strict");
const { createClient, WatchError } = require("redis");

async function main() {
  const connect = () => createClient({ url: process.argv[2] }).connect();
  const [client, other] = [await connect(), await connect()];

  const options = { condition: "NX", expiration: { type: "EX", value: 10000 } };
  assert.equal(await client.set("a", "1", options), "OK");
  assert.equal(await client.set("a", "2", options), null);
  assert.equal(await client.persist("a"), 1);
  assert.equal(await client.incrBy("a", 4), 5);
  assert.equal(await client.mSet({ b: "é", c: "" }), "OK");
  assert.deepEqual(await client.mGet(["a", "b", "c", "absent"]), ["5", "é", "", null]);
  await assert.rejects(client.incr("b"), /not an integer/);

  // Calls made in one tick go out as a pipeline.
  const keys = Array.from({ length: 300 }, (_, number) => `key:${number}`);
  const replies = await Promise.all(keys.flatMap((key) => [client.set(key, key), client.get(key)]));
  assert.deepEqual(replies, keys.flatMap((key) => ["OK", key]));

  const found = new Set();
  for await (const page of client.scanIterator({ MATCH: "key:*" })) {
    page.forEach((key) => found.add(key));
  }
  assert.deepEqual(found, new Set(keys));

  await client.watch("a");
  await other.set("a", "10");
  await assert.rejects(client.multi().incr("a").del("b").exec(), WatchError);
  await client.watch("a");
  assert.deepEqual(await client.multi().incr("a").del("b").exec(), [11, 1]);

  await Promise.all([client.close(), other.close()]);
  console.log("passed");
}

main();
