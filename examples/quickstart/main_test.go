package main

func Example() {
	main()
	// Output: the parent was asked for http://example.com/a
}
