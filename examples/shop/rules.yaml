- key: sku__
  prefix: true
  interval: 2s
  threshold: 20
  duration: 1m
  desc: products, served from memory while hot
- key: user__
  prefix: true
  limit: 10/s
  burst: 20
  desc: users, answered with 429 beyond their limit
