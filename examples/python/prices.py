"""Reads a price until Redis no longer sees the reads, and then changes the price.

This is plain redis-py. Only the address is hotkey's. With Redis on its usual port, run:

    hotkey dev --redis redis://127.0.0.1:6379
    hotkey rules set app examples/python/rules.yaml  # in a second terminal
    python3 examples/python/prices.py [URL]
"""

import sys

import redis

KEY = "example:price"
READS = 5000

url = sys.argv[1] if len(sys.argv) > 1 else "redis://127.0.0.1:6380"  # the proxy, not Redis's 6379
r = redis.Redis.from_url(url, decode_responses=True)


def gets_seen_by_redis():
    return r.info("commandstats").get("cmdstat_get", {}).get("calls", 0)


r.set(KEY, 30, ex=60)
for _ in range(20):
    before = gets_seen_by_redis()
    for _ in range(READS):
        price = r.get(KEY)
    seen = gets_seen_by_redis() - before
    print(f"price {price}: Redis saw {seen} of {READS} reads")
    if seen < READS / 100:
        break
else:
    sys.exit('Redis still sees the reads; use an idle one, and give the app its rule with "hotkey rules set"')

# There is nothing to invalidate: the next read has the new price.
r.set(KEY, 25, ex=60)
print("price", r.get(KEY))
