// Package docs gives the service the part of the manual that it serves.
package docs

import (
	_ "embed" // the two documents
	"strings"
)

var (
	//go:embed openapi.json
	openAPI string
	//go:embed seed-set.schema.json
	seedSetSchema string
)

// OpenAPI returns the description of the HTTP API, with the seed-set schema in place so that it needs no other file.
func OpenAPI() string {
	return strings.Replace(openAPI, `{ "$ref": "seed-set.schema.json" }`, seedSetSchema, 1)
}
