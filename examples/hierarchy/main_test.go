package main

func Example() {
	main()
	// Output:
	// With every parent up:
	//   path         parent.config     strategies.yaml
	//   /index.html  p2                p2
	//   /about.html  p1                p1
	//   /logo.png    p2                p2
	//   /main.js     p1                p1
	//   /intro.mp4   p3                p1
	//   /api/users   direct            p2
	//
	// With p2 stopped, only its URLs move:
	//   path         parent.config     strategies.yaml
	//   /index.html  p2 failed, p1     p2 failed, p1
	//   /about.html  p1                p1
	//   /logo.png    p2 failed, p1     p2 failed, p1
	//   /main.js     p1                p1
	//   /intro.mp4   p3                p1
	//   /api/users   direct            p2 failed, p1
}
