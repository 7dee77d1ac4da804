// Package heaps is the one step that a merge of sorted sources needs, without the interface calls of container/heap.
package heaps

// SiftDown restores a heap whose first element has grown.
func SiftDown[T any](heap []T, order func(a, b T) int) {
	for i, child := 0, 1; child < len(heap); i, child = child, 2*child+1 {
		if child+1 < len(heap) && order(heap[child+1], heap[child]) < 0 {
			child++
		}
		if order(heap[i], heap[child]) <= 0 {
			return
		}
		heap[i], heap[child] = heap[child], heap[i]
	}
}
