package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
)

// mirror is an S3 server for the publisher, and a plain web server on its directory for the readers.
type mirror struct {
	fleet     *fleet
	s3        *process
	s3Address string
	web       *httptest.Server
	sent      atomic.Int64
}

func (f *fleet) startMirror() *mirror {
	bucket := f.path("s3/bucket")
	check(os.MkdirAll(bucket, 0o755))
	m := &mirror{fleet: f, s3: start(f.command(f.s3Path, f.path("s3"), "127.0.0.1:0"))}
	m.s3Address = strings.TrimSpace(string(m.s3.line()))
	files := http.FileServer(http.Dir(bucket))
	m.web = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		files.ServeHTTP(countingWriter{w, &m.sent}, request)
	}))
	return m
}

func (m *mirror) stop() {
	m.web.Close()
	m.s3.stop()
}

func (m *mirror) url(prefix string) string { return m.web.URL + "/" + prefix }

func (m *mirror) backup(db, prefix string, flags ...any) *exec.Cmd {
	command := m.fleet.command(m.fleet.memiavlPath, append([]any{"backup", db, "s3://bucket/" + prefix}, flags...)...)
	// The user's own settings could name a real store.
	command.Env = slices.DeleteFunc(os.Environ(), func(setting string) bool { return strings.HasPrefix(setting, "AWS_") })
	command.Env = append(command.Env,
		"AWS_ACCESS_KEY_ID=test", "AWS_SECRET_ACCESS_KEY=test-secret", "AWS_REGION=us-east-1", "AWS_ENDPOINT_URL=http://"+m.s3Address)
	return command
}

// takeSent returns the megabytes of all bodies since the last call.
func (m *mirror) takeSent() float64 { return float64(m.sent.Swap(0)) / 1e6 }

type countingWriter struct {
	http.ResponseWriter
	count *atomic.Int64
}

func (w countingWriter) Write(body []byte) (int, error) {
	w.count.Add(int64(len(body)))
	return w.ResponseWriter.Write(body)
}

// ReadFrom keeps the server's sendfile.
func (w countingWriter) ReadFrom(body io.Reader) (int64, error) {
	sent, err := io.Copy(w.ResponseWriter, body)
	w.count.Add(sent)
	return sent, err
}
