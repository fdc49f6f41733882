# Traefik 3 asks "hotkey gate" about each request. This file has not been run. See docs/gate.md.
#
# forwardAuth cannot fail open by itself, so it asks Traefik, which fails over from the gate to its own ping.
# Requests still fail between the gate's death and the next health check, for up to about 1.5 s.
#
# That detour adds 127.0.0.1 to X-Forwarded-For, so start the gate with:
#
#   hotkey gate --app shop --http 127.0.0.1:8116 --trusted-proxy 127.0.0.1
#
# This is dynamic configuration, for the file provider. The static configuration needs:
#
#   entryPoints:
#     web:
#       address: ":8000"
#       asDefault: true
#     hotkey-check:
#       address: "127.0.0.1:8115"
#       forwardedHeaders: {trustedIPs: ["127.0.0.1/32"]}
#     hotkey-stand-in:
#       address: "127.0.0.1:8114"
#   ping: {manualRouting: true}
http:
  routers:
    app:
      entryPoints: [web]
      rule: PathPrefix(`/`)
      middlewares: [hotkey]
      service: app
    hotkey-check:
      entryPoints: [hotkey-check]
      rule: PathPrefix(`/`)
      service: hotkey-check
    hotkey-stand-in:
      entryPoints: [hotkey-stand-in]
      rule: PathPrefix(`/`)
      service: ping@internal

  middlewares:
    hotkey:
      forwardAuth:
        address: http://127.0.0.1:8115/forward-auth
        # Traefik then writes X-Forwarded-For and X-Forwarded-Uri itself.
        trustForwardHeader: false

  services:
    app:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8080"}]
    hotkey-check:
      failover:
        service: hotkey-gate
        fallback: hotkey-stand-in
    hotkey-gate:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8113"}]
        serversTransport: hotkey
        healthCheck: {path: /readyz, port: 8116, interval: 1s, timeout: 500ms}
    hotkey-stand-in:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8114"}]

  serversTransports:
    hotkey:
      forwardingTimeouts: {dialTimeout: 250ms, responseHeaderTimeout: 250ms, idleConnTimeout: 30s}
