# Envoy asks "hotkey gate" about each request. Put in your own port and application.
# This file has not been run. See docs/gate.md.
static_resources:
  listeners:
    - address:
        socket_address: {address: 0.0.0.0, port_value: 8000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: app
                # This appends the peer to X-Forwarded-For. Without it, a client chooses its own address.
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: app}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      # A dead, frozen or overloaded gate admits the request.
                      failure_mode_allow: true
                      allowed_headers:
                        patterns:
                          # Add the NAME of each --key header:NAME.
                          - {exact: x-forwarded-for, ignore_case: true}
                      http_service:
                        server_uri: {uri: "http://127.0.0.1:8113", cluster: hotkey_gate, timeout: 0.25s}
                        path_prefix: /envoy
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: hotkey_gate
      connect_timeout: 0.25s
      load_assignment:
        cluster_name: hotkey_gate
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8113}
    - name: app
      connect_timeout: 5s
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8080}
