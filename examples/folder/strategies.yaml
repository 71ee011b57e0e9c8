strategies:
  - strategy: video
    policy: consistent_hash
    go_direct: false
    groups:
      - - {host: v1.example.net, protocol: [{port: 8080}]}
        - {host: v2.example.net, protocol: [{port: 8080}]}
