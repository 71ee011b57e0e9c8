module github.com/cachetier/cachetier/internal/compare

go 1.26

require (
	github.com/cachetier/cachetier v0.0.0
	github.com/cespare/xxhash/v2 v2.3.0
	github.com/dchest/siphash v1.2.3
	github.com/dgryski/go-rendezvous v0.0.0-20200823014737-9f7001d12a5f
	github.com/golang/groupcache v0.0.0-20241129210726-2c02b8208cf8
)

require (
	github.com/dgryski/go-jump v0.0.0-20211018200510-ba001c3ffce0 // indirect
	github.com/dlclark/regexp2/v2 v2.13.3 // indirect
	gopkg.in/yaml.v3 v3.0.1 // indirect
)

replace github.com/cachetier/cachetier => ../..
