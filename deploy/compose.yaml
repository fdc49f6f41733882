# Three etcd members, three workers, the console, and the example shop over Redis.
# Run "make image" first. Only the shop and the console are published, on loopback.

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
