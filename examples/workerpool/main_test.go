package main

func Example() {
	main()
	// Output:
	// 2 of 5 workers [[0 3 5 7 9 10 13] [1 2 4 6 8 11 12] [] [] []]
	// all 5 workers  [[0 5 10] [1 6 11] [2 7 12] [3 8 13] [4 9]]
	// 7 workers      [[0 7] [1 8] [2 9] [3 10] [4 11] [5 12] [6 13]]
}
