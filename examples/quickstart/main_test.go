package main

func Example() {
	main()
	// Output:
	// written  [346 340 314 0 0 0 0 0] digest d9ea0790b9404ade
	// spread   [142 128 134 107 125 124 124 116] digest d9ea0790b9404ade
	// expanded [99 79 88 71 90 78 81 87 78 95 89 65] digest d9ea0790b9404ade
	// user/7 is "name 7"
}
