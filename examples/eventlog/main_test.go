package main

func Example() {
	main()
	// Output:
	// 1000: shutting down
	// 1001: stopped
	// events per bucket: [144 143 143 143 143 143 143]
}
