package network

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"memiavl/bindings/go/tests/network/harness"
)

const bucketURL = "s3://fleet/chain"

// objectStore is an S3 server, with a plain web server on the same files.
type objectStore struct {
	*harness.Process
	path, root, address string
	web                 *mirror
}

func newObjectStore(net *harness.Network) *objectStore {
	s := &objectStore{Process: net.AddProcess("s3"), path: harness.Binary(net.T, "S3_SERVER"), root: filepath.Join(net.Dir, "s3"), address: net.FreeAddress()}
	harness.Check(os.MkdirAll(s.objects(), 0o700))
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test-secret", "AWS_SESSION_TOKEN": "",
		"AWS_ENDPOINT_URL": "http://" + s.address, "AWS_ENDPOINT_URL_S3": "http://" + s.address, "AWS_DISABLE_SYSTEM_CERTIFICATES": "true",
	} {
		net.T.Setenv(name, value)
	}
	s.web = newMirror(net)
	return s
}

func (s *objectStore) objects() string { return filepath.Join(s.root, "fleet", "chain") }

func (s *objectStore) start() {
	before := s.Log()
	s.Spawn(s.path, s.root, s.address)
	s.AwaitLog(before, s.address)
	s.web.answer(filesIn(s.objects()))
}

// mirror is a web server whose answers the test can change.
type mirror struct {
	url     string
	handler atomic.Pointer[http.Handler]
}

func newMirror(net *harness.Network) *mirror {
	m := &mirror{}
	m.answer(outage)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) { (*m.handler.Load()).ServeHTTP(w, request) }))
	net.T.Cleanup(server.Close)
	m.url = server.URL
	return m
}

func (m *mirror) answer(handler http.Handler) { m.handler.Store(&handler) }

var outage = http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })

func filesIn(dir string) http.Handler { return http.FileServer(http.Dir(dir)) }

// damaged changes one byte in each object of blocks or state.
func damaged(honest http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		answer := httptest.NewRecorder()
		honest.ServeHTTP(answer, request)
		body, path := answer.Body.Bytes(), request.URL.Path
		if len(body) > 0 && path != "/head" && !strings.HasPrefix(path, "/manifests/") {
			body[len(body)/2] ^= 1
		}
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		w.Write(body)
	})
}

// forgery is a history in which every hash checks, and which the validators have not signed.
type forgery struct {
	*harness.Network
	database string
	version  int64
}

// forge begins with a true database, as it is at a version.
func forge(net *harness.Network, name, source string, version int64) *forgery {
	f := &forgery{net, filepath.Join(net.Dir, name+".db"), version}
	net.Memiavl("restore", source, f.database, "--version", fmt.Sprint(version))
	return f
}

// set adds a block for each value.
func (f *forgery) set(store string, key []byte, values ...string) *forgery {
	var blocks bytes.Buffer
	for _, value := range values {
		f.version++
		change := map[string]string{"key": fmt.Sprintf("%x", key), "value": fmt.Sprintf("%x", value)}
		harness.Check(json.NewEncoder(&blocks).Encode(map[string]any{"version": f.version, "changes": map[string]any{store: []any{change}}}))
	}
	input := f.database + ".jsonl"
	harness.Check(os.WriteFile(input, blocks.Bytes(), 0o600))
	f.Memiavl("apply", f.database, input)
	return f
}

func (f *forgery) publish() http.Handler {
	dir := f.database + ".mirror"
	f.Memiavl("backup", f.database, "file://"+dir)
	return filesIn(dir)
}
