package main

func Example() {
	main()
	// Output:
	// at the start: served map[a:40 b:40 c:40], down []
	// a has crashed: served map[b:64 c:56], down [a]
	// d has joined: served map[b:64 c:56], down [a]
	// 30 s later: served map[b:51 c:51 d:18], down [a]
	// 60 s later: served map[b:44 c:39 d:37], down [a]
	// a is removed: served map[b:44 c:39 d:37], down []
	// keeping the old parents: the registry lists no parent
	// nobody is listed: served map[b:44 c:39 d:37], down []
}
