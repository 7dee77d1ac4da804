// Workerpool deals jobs to workers with package shard alone. Two of five workers
// are up at first; when the rest start, a job changes hands at most once.
package main

import (
	"fmt"
	"log"
	"sync"

	"github.com/ringshard/ringshard/shard"
)

func main() {
	ring := shard.Ring{Buckets: 5, Window: 2, Labeling: shard.Mirrored}
	if err := ring.Validate(); err != nil {
		log.Fatal(err)
	}
	jobs := make([]shard.Label, 14)
	for i := range jobs {
		jobs[i] = ring.Label(uint64(i)) // all that a job has to remember
	}
	work("2 of 5 workers", jobs, 5, ring.Initial)
	work("all 5 workers ", jobs, 5, func(job shard.Label) int { return job.Bucket(5) })
	work("7 workers     ", jobs, 7, func(job shard.Label) int { return job.Bucket(7) })
}

// work runs each job on its worker, and prints what each worker did.
func work(stage string, jobs []shard.Label, workers int, workerOf func(shard.Label) int) {
	queues, done := make([]chan shard.Label, workers), make([][]shard.Label, workers)
	var pool sync.WaitGroup
	for w := range queues {
		queues[w] = make(chan shard.Label)
		pool.Go(func() {
			for job := range queues[w] {
				done[w] = append(done[w], job)
			}
		})
	}
	for _, job := range jobs {
		queues[workerOf(job)] <- job
	}
	for _, queue := range queues {
		close(queue)
	}
	pool.Wait()
	fmt.Println(stage, done)
}
