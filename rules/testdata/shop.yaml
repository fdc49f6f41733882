- key: sku__
  prefix: true
  interval: 2s
  threshold: 10
  duration: 1m
  desc: Café products
- key: /cart/add
  interval: 1m
  threshold: 1500
  duration: 120
