package logqueue_test

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/internal/platform/logqueue"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

type writerFunc func(line string)

func (f writerFunc) Write(p []byte) (int, error) { f(string(p)); return len(p), nil }

func TestAHandlerMayBlockPanicOrLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var queue logqueue.Queue
		var logger *slog.Logger
		var lines []string
		unblock := make(chan struct{})
		logger = queue.Logger(slog.New(slog.NewTextHandler(writerFunc(func(line string) {
			switch lines = append(lines, line); {
			case strings.Contains(line, "block"):
				<-unblock
			case strings.Contains(line, "again"):
				logger.Info("inner")
				queue.Flush()
			case strings.Contains(line, "panic"):
				panic("the handler's own")
			}
		}), nil)))

		logger.Info("block")
		synctest.Wait()
		for range 2000 {
			logger.Info("meanwhile")
		}
		queue.Flush()
		close(unblock)
		synctest.Wait()
		assert.Equal(t, len(lines), 1+1024)

		logger.Info("again")
		logger.Debug("below the level")
		logger.Info("panic")
		time.Sleep(time.Minute)
		synctest.Wait()
		assert.Says(t, errors.New(strings.Join(lines[1025:], "")), "msg=again lines_dropped_before=976", "msg=panic", "msg=inner")
		assert.Equal(t, len(lines), 1028)
	})
}
