- key: sku__
  prefix: true
  interval: 2s
  threshold: 20
  duration: 1m
  desc: products, served from memory while hot
- key: user__
  prefix: true
  interval: 10s
  threshold: 100
  duration: 30s
  desc: users, answered with 429 while hot
