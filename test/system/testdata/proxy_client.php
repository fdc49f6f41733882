<?php
// Uses the proxy with phpredis. Arguments: CASE PROXY_PORT REDIS_PORT PASSWORD. Keys that start with k can turn hot.

const TIMEOUT = 30;
[, $case, $proxyPort, $redisPort, $password] = $argv;

function connect(?string $port = null, bool $logIn = true): Redis
{
    global $proxyPort, $password;
    $client = new Redis();
    $client->connect('127.0.0.1', (int) ($port ?? $proxyPort), TIMEOUT, null, 0, TIMEOUT);
    if ($logIn) {
        $client->auth($password);
    }
    return $client;
}

$r = connect();
$direct = connect($redisPort);

function expect(mixed $got, mixed $want): void
{
    if ($got !== $want) {
        throw new Exception('got ' . json_encode($got) . ', want ' . json_encode($want));
    }
}

function eventually(string $what, callable $condition): void
{
    $deadline = time() + TIMEOUT;
    while (!$condition()) {
        if (time() > $deadline) {
            throw new Exception("waited in vain until $what");
        }
        usleep(10000);
    }
}

function getCalls(): int
{
    global $direct;
    return sscanf($direct->info('commandstats')['cmdstat_get'] ?? 'calls=0', 'calls=%d')[0];
}

// Calls $read many times, and returns how many GETs reached Redis.
function getsSeen(callable $read, mixed $want, int $reads): int
{
    $before = getCalls();
    for ($i = 0; $i < $reads; $i++) {
        expect($read(), $want);
    }
    return getCalls() - $before;
}

// Reads a key until it comes from memory, so that what follows has a cached reply to get wrong.
function warm(Redis $client, string $key, string $want): void
{
    eventually("$key is served from memory", fn() => getsSeen(fn() => $client->get($key), $want, 20) === 0);
}

// Fails if Redis sees more than 5 of 5,000 reads of k-busy.
function expectOffload(callable $read): void
{
    global $r;
    $r->set('k-busy', 'value');
    warm($r, 'k-busy', 'value');
    $seen = getsSeen($read, 'value', 5000);
    if ($seen > 5) {
        throw new Exception("Redis saw $seen of 5,000 reads");
    }
}

$cases = [
    'pipeline' => function () use ($r) {
        $r->set('k-pipe', '1');
        warm($r, 'k-pipe', '1');
        $replies = $r->pipeline()->get('k-pipe')->echo('between')->incr('k-pipe')->get('k-pipe')->get('absent')->exec();
        expect($replies, ['1', 'between', 2, '2', false]);
    },

    'transaction' => function () use ($r, $direct) {
        $r->set('k-tx', '1');
        warm($r, 'k-tx', '1');
        $r->watch('k-tx');
        expect($r->multi()->get('k-tx')->incr('k-tx')->get('k-tx')->exec(), ['1', 2, '2']);

        warm($r, 'k-tx', '2');
        $r->watch('k-tx');
        $direct->set('k-tx', '10');
        expect($r->get('k-tx'), '10');
        expect($r->multi()->incr('k-tx')->exec(), false);
        expect($direct->get('k-tx'), '10');
    },

    'script' => function () use ($r) {
        $r->set('k-script', '1');
        warm($r, 'k-script', '1');
        expect($r->eval("return redis.call('INCRBY', KEYS[1], ARGV[1])", ['k-script', 4], 1), 5);
        expect($r->get('k-script'), '5');
    },

    // phpredis never returns from subscribe, so the subscriber is another process.
    'pubsub' => function () use ($r) {
        $subscriber = startCase('subscribe', $output);
        try {
            eventually('someone listens', fn() => $r->publish('news', 'hello') === 1);
            expect(fgets($output), "news: hello\n");
        } finally {
            proc_terminate($subscriber);
        }
    },
    'subscribe' => fn() => $r->subscribe(['news'], fn($client, $channel, $message) => print("$channel: $message\n")),

    'blocking_pop' => function () use ($r) {
        $pusher = startCase('push', $output);
        expect($r->blPop(['k-jobs'], TIMEOUT), ['k-jobs', 'job']);
        expect(proc_close($pusher), 0);
    },
    'push' => function () use ($r, $direct) {
        eventually('the pop blocks', fn() => $direct->info('clients')['blocked_clients'] === 1);
        $r->rPush('k-jobs', 'job');
    },

    'select' => function () use ($r) {
        $r->set('k-db', 'zero');
        warm($r, 'k-db', 'zero');
        $r->select(3);
        expect($r->get('k-db'), false);
        $r->set('k-db', 'three');
        warm($r, 'k-db', 'three');
        $r->select(0);
        expect($r->get('k-db'), 'zero');
    },

    'login' => function () use ($r) {
        $r->set('k-private', 'value');
        warm($r, 'k-private', 'value');
        try {
            $got = connect(logIn: false)->get('k-private');
        } catch (RedisException $refusal) {
            $got = strtok($refusal->getMessage(), ' ');
        }
        expect($got, 'NOAUTH');
    },

    // As under PHP-FPM without persistent connections, each request has a connection of its own.
    'read_your_writes' => function () use ($r) {
        for ($n = 0; $n < 50; $n++) {
            connect()->set('k-own', "$n");
            expect(connect()->get('k-own'), "$n");
            warm($r, 'k-own', "$n");
        }
    },
    'offload_with_a_connection_per_read' => fn() => expectOffload(fn() => connect()->get('k-busy')),

    'offload' => fn() => expectOffload(fn() => $r->get('k-busy')),
];

// Runs another case of this script in a process of its own.
function startCase(string $case, &$output)
{
    global $argv;
    $process = proc_open([PHP_BINARY, $argv[0], $case, ...array_slice($argv, 2)], [1 => ['pipe', 'w']], $pipes);
    $output = $pipes[1];
    return $process;
}

$cases[$case]();
