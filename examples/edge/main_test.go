package main

func Example() {
	main()
	// Unordered output:
	// GET "/index.html": status 200, 22 bytes, from a parent: true
	// "content of /index.html" from the parent
}
