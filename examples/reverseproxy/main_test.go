package main

func Example() {
	main()
	// Output:
	// edge 1: "content of /index.html" from the pages parent
	// edge 2: "content of /index.html" from the pages parent
	// edge 1: "content of /video/1.ts" from the video parent
	// edge 2: "content of /video/1.ts" from the video parent
	// requests passed to the other edge, which owns the URL: 2
}
