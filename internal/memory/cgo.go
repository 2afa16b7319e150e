//go:build cgo

package memory

// With cgo, Pebble takes its cache and memtables from C's allocator, which Go's limit does not count.
const blockCacheInHeap = false
