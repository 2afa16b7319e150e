// Package host is the disk and the network that a service runs on.
//
// They are the operating system's, unless a test has put others in the context. That
// lets it cut the power to a whole service, with no hook in the public API.
package host

import (
	"context"
	"net"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Host is what a service keeps its stores on, and reaches the brokers by.
type Host struct {
	Disk vfs.FS
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// RowCache, if above zero, is the bytes for the cache of rows, which may then be fewer than any --memory gives.
	RowCache int64
	// LargeShard, if above zero, is the size in bytes from which a shard is dear to move.
	LargeShard uint64
	// RebuildTime, if above zero, is how long any large shard is taken to need for a rebuild.
	RebuildTime time.Duration
}

// System returns the operating system's.
func System() Host {
	return Host{Disk: vfs.Default, Dial: new(net.Dialer).DialContext}
}

type contextKey struct{}

// With returns a context in which services run on the host.
func With(ctx context.Context, h Host) context.Context {
	return context.WithValue(ctx, contextKey{}, h)
}

// Of returns the context's host.
func Of(ctx context.Context) Host {
	if h, set := ctx.Value(contextKey{}).(Host); set {
		return h
	}
	return System()
}
