package main

func Example() {
	main()
	// Output:
	// no connection: retry=true (not sent)
	// 503: retry=true (markdown code)
	// 200: retry=false (answered)
	// got "content of /a" from the third parent
}
