# Two parents share the URLs, and the third stands by.
hosts:
  - &p1 {host: p1.example.net, protocol: [{port: 8080}]}
  - &p2 {host: p2.example.net, protocol: [{port: 8080}]}
  - &p3 {host: p3.example.net, protocol: [{port: 8080}]}

strategies:
  - strategy: mid-tier
    policy: consistent_hash
    go_direct: false
    groups:
      - [*p1, *p2]
      - [*p3]
    failover:
      ring_mode: exhaust_ring
