package main

func Example() {
	main()
	// Output:
	// created   2 of 2 buckets, 0 keys
	// grown     6 of 6 buckets, 5000 keys
	// disk lost 3 of 6 buckets, 2482 keys
	// rebuilt   6 of 6 buckets, 5000 keys
}
