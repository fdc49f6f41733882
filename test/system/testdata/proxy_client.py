"""Uses the proxy with redis-py. Arguments: CASE PROXY_PORT REDIS_PORT PASSWORD. Keys that start with k can turn hot."""

import sys
import threading
import time

import redis

case, proxy_port, redis_port, password = sys.argv[1:]
TIMEOUT = 30


def connect(port=proxy_port, **options):
    options.setdefault("password", password)
    return redis.Redis("127.0.0.1", int(port), decode_responses=True, socket_timeout=TIMEOUT, **options)


r = connect()
direct = connect(redis_port)


def expect(got, want):
    if got != want:
        raise AssertionError(f"got {got!r}, want {want!r}")


def expect_error(kind, action):
    try:
        got = action()
    except kind:
        return
    raise AssertionError(f"got {got!r}, want {kind}")


def eventually(what, condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"waited in vain until {what}")
        time.sleep(0.01)


def gets_seen(client, key, want, reads):
    """Reads a key, and returns how many of the reads reached Redis."""
    before = direct.info("commandstats").get("cmdstat_get", {}).get("calls", 0)
    for _ in range(reads):
        expect(client.get(key), want)
    return direct.info("commandstats").get("cmdstat_get", {}).get("calls", 0) - before


def warm(key, want, client=r):
    """Reads a key until it comes from memory, so that what follows has a cached reply to get wrong."""
    eventually(f"{key} is served from memory", lambda: gets_seen(client, key, want, 20) == 0)


def pipeline():
    r.set("k-pipe", 1)
    warm("k-pipe", "1")
    p = r.pipeline(transaction=False)
    p.get("k-pipe").echo("between").get("k-pipe").incr("k-pipe").get("k-pipe").get("absent")
    expect(p.execute(), ["1", "between", "1", 2, "2", None])


def transaction():
    r.set("k-tx", 1)
    warm("k-tx", "1")
    with r.pipeline() as p:
        p.watch("k-tx")
        expect(p.get("k-tx"), "1")
        p.multi()
        p.get("k-tx").incr("k-tx").get("k-tx")
        expect(p.execute(), ["1", 2, "2"])

    warm("k-tx", "2")
    with r.pipeline() as p:
        p.watch("k-tx")
        direct.set("k-tx", 10)
        expect(p.get("k-tx"), "10")
        p.multi()
        p.incr("k-tx")
        expect_error(redis.WatchError, p.execute)
    expect(direct.get("k-tx"), "10")


def script():
    r.set("k-script", 1)
    warm("k-script", "1")
    add = r.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    expect(add(keys=["k-script"], args=[4]), 5)
    expect(r.get("k-script"), "5")


def pubsub():
    subscriber = r.pubsub()
    subscriber.subscribe("news")
    expect(subscriber.get_message(timeout=TIMEOUT)["type"], "subscribe")
    expect(r.publish("news", "hello"), 1)
    expect(subscriber.get_message(timeout=TIMEOUT)["data"], "hello")


def blocking_pop():
    popped = []
    waiter = threading.Thread(target=lambda: popped.append(connect().blpop("k-jobs", TIMEOUT)))
    waiter.start()
    eventually("the pop blocks", lambda: direct.info("clients")["blocked_clients"] == 1)
    r.rpush("k-jobs", "job")
    waiter.join()
    expect(popped, [("k-jobs", "job")])


def select():
    other = connect(db=3)
    r.set("k-db", "zero")
    other.set("k-db", "three")
    warm("k-db", "zero")
    warm("k-db", "three", other)
    expect(r.get("k-db"), "zero")
    expect(connect(db=4).get("k-db"), None)


def login():
    r.set("k-private", "value")
    warm("k-private", "value")
    refused = (redis.AuthenticationError, redis.ResponseError)
    expect_error(refused, lambda: connect(password=None).get("k-private"))
    expect_error(refused, lambda: connect(password="wrong").get("k-private"))


def read_your_writes():
    writer = connect()
    writes = [
        lambda value: writer.set("k-own", value),
        lambda value: writer.mset({"other": 0, "k-own": value}),
        lambda value: writer.pipeline().set("k-own", value).execute(),
        lambda value: writer.eval("redis.call('SET', 'k-own', ARGV[1])", 0, value),  # an undeclared key
        lambda value: writer.set("other", value) and writer.rename("other", "k-own"),
    ]
    for n, write in enumerate(writes * 10):
        write(n)
        warm("k-own", str(n))  # checks each read, from the first

    writer.flushdb()
    expect(r.get("k-own"), None)


def other_writer():
    r.set("k-shared", "old")
    warm("k-shared", "old")
    direct.set("k-shared", "new")
    eventually("the write is seen", lambda: r.get("k-shared") == "new")


def offload():
    r.set("k-busy", "value")
    warm("k-busy", "value")
    seen = gets_seen(r, "k-busy", "value", 5000)
    if seen > 5:
        raise AssertionError(f"Redis saw {seen} of 5,000 reads")


globals()[case]()
