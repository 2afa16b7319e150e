//go:build !cgo

package memory

// Without cgo, Pebble takes its cache and memtables from Go's heap.
const blockCacheInHeap = true
