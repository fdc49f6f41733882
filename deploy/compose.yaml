# Three etcd members, three workers, the console, the example shop over Redis, and a proxy in front of that Redis.
# Run "make image" first. Only the shop, the console and the proxy are published, on loopback.

x-etcd: &etcd
  image: ${ETCD_IMAGE:-gcr.io/etcd-development/etcd:v3.7.4}
  restart: unless-stopped
  environment:
    ETCD_DATA_DIR: /etcd-data
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380,etcd-3=http://etcd-3:2380
    # Workers rewrite their statistics every 10 s, and etcd would keep every version.
    ETCD_AUTO_COMPACTION_RETENTION: 1h

x-hotkey: &hotkey
  image: ${HOTKEY_IMAGE:-hotkey:latest}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  depends_on: [etcd-1, etcd-2, etcd-3]
  environment: &environment
    HOTKEY_ETCD: http://etcd-1:2379,http://etcd-2:2379,http://etcd-3:2379

x-worker: &worker
  <<: *hotkey
  # Keep it 10 s above --drain-timeout: a stopping worker waits up to 35 s for Java clients to move.
  stop_grace_period: 45s

services:
  etcd-1:
    <<: *etcd
    command: [etcd, --name=etcd-1, "--advertise-client-urls=http://etcd-1:2379", "--initial-advertise-peer-urls=http://etcd-1:2380"]
    volumes: ["etcd-1:/etcd-data"]
  etcd-2:
    <<: *etcd
    command: [etcd, --name=etcd-2, "--advertise-client-urls=http://etcd-2:2379", "--initial-advertise-peer-urls=http://etcd-2:2380"]
    volumes: ["etcd-2:/etcd-data"]
  etcd-3:
    <<: *etcd
    command: [etcd, --name=etcd-3, "--advertise-client-urls=http://etcd-3:2379", "--initial-advertise-peer-urls=http://etcd-3:2380"]
    volumes: ["etcd-3:/etcd-data"]

  worker-1: *worker
  worker-2: *worker
  worker-3: *worker

  console:
    <<: *hotkey
    command: [console]
    environment:
      <<: *environment
      HOTKEY_HTTP: ":8112"
    ports: ["127.0.0.1:${CONSOLE_PORT:-8112}:8112"]
    volumes: ["console:/data"]

  # Gives the shop its rules and exits. Each "up" sets them anew; the console's change log has what they replace.
  rules:
    <<: *hotkey
    command: [rules, set, shop, /rules.yaml]
    restart: on-failure
    healthcheck: {disable: true}
    volumes: ["../examples/shop/rules.yaml:/rules.yaml:ro"]

  redis:
    image: ${REDIS_IMAGE:-redis:7}
    command: [redis-server, --save, "", --protected-mode, "no"]
    restart: unless-stopped

  # Give a service in any language proxy:6380 in place of redis:6379.
  proxy:
    <<: *hotkey
    command: [proxy]
    depends_on: [redis]
    # Keep it above --drain-timeout, which is 10 s.
    stop_grace_period: 15s
    environment:
      <<: *environment
      HOTKEY_APP: shop
      HOTKEY_REDIS: redis://redis:6379
      HOTKEY_LISTEN: ":6380"
      HOTKEY_HTTP: ":9112"
      # Without this, only the proxy's own container could connect. Other containers and the published
      # port come from Docker's networks, and the health check from loopback.
      HOTKEY_ALLOW: 127.0.0.0/8,10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
    ports: ["127.0.0.1:${PROXY_PORT:-6380}:6380"]

  shop:
    image: ${SHOP_IMAGE:-hotkey-shop:latest}
    command: ["-listen=:8080", "-redis=redis:6379", "-etcd=http://etcd-1:2379,http://etcd-2:2379,http://etcd-3:2379"]
    restart: unless-stopped
    depends_on: [redis]
    ports: ["127.0.0.1:${SHOP_PORT:-8080}:8080"]

volumes:
  etcd-1:
  etcd-2:
  etcd-3:
  console:
