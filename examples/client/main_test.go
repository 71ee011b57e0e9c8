package main

func Example() {
	main()
	// Output:
	// GET /1
	//   retrying after no connection
	//   "content of /1" from the standby
	// GET /2
	//   marked down
	//   retrying after no connection
	//   "content of /2" from the standby
	// GET /3
	//   "content of /3" from the standby
}
