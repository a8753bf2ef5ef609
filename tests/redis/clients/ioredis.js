// ioredis, against the empty server whose URL is the argument.

const assert = require("node:assert/strict");
const Redis = require("ioredis");

async function main() {
  const [client, other] = [new Redis(process.argv[2]), new Redis(process.argv[2])];
  // Otherwise it would reconnect, and hide the error.
  [client, other].forEach((it) => it.on("error", assert.ifError));

  assert.equal(await client.set("a", 1, "EX", 10000, "NX"), "OK");
  assert.equal(await client.set("a", 2, "NX"), null);
  assert.equal(await client.persist("a"), 1);
  assert.equal(await client.incrby("a", 4), 5);
  const bytes = Buffer.from([0, 255, 13, 10]);
  assert.equal(await client.mset({ b: bytes, c: "" }), "OK");
  assert.deepEqual(await client.getBuffer("b"), bytes);
  assert.deepEqual(await client.mget("a", "c", "absent"), ["5", "", null]);
  await assert.rejects(client.incr("b"), /not an integer/);

  const keys = Array.from({ length: 300 }, (_, number) => `key:${number}`);
  const pipeline = client.pipeline();
  keys.forEach((key) => pipeline.set(key, key).get(key));
  assert.deepEqual(await pipeline.exec(), keys.flatMap((key) => [[null, "OK"], [null, key]]));

  const pages = await client.scanStream({ match: "key:*" }).toArray();
  assert.deepEqual(new Set(pages.flat()), new Set(keys));

  await client.watch("a");
  await other.set("a", 10);
  assert.equal(await client.multi().incr("a").del("b").exec(), null);
  await client.watch("a");
  assert.deepEqual(await client.multi().incr("a").del("b").exec(), [[null, 11], [null, 1]]);

  assert.deepEqual(await Promise.all([client.quit(), other.quit()]), ["OK", "OK"]);
  console.log("passed");
}

main();
