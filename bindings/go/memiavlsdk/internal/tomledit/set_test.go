package tomledit

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestOnlyTheKeyChanges(t *testing.T) {
	for name, test := range map[string]struct{ before, after string }{
		"empty document":   {"", "\n[t]\nmy-key = 2\n"},
		"no table":         {"# Why.\n[api]\nmy-key = 1", "# Why.\n[api]\nmy-key = 1\n\n[t]\nmy-key = 2\n"},
		"no key":           {"[t] # Why.\n# my-key = 1\n[api]\nmy-key = 1\n", "[t] # Why.\nmy-key = 2\n# my-key = 1\n[api]\nmy-key = 1\n"},
		"key":              {"[a]\nmy-key = 1\n[t]\n# Why.\n  my-key=1\nb = 1\n", "[a]\nmy-key = 1\n[t]\n# Why.\n  my-key = 2\nb = 1\n"},
		"same value":       {"my-key=2 # Why.\n[t]\nmy-key=2\n", "my-key=2 # Why.\n[t]\nmy-key=2\n"},
		"other spelling":   {"[ \"T\" ]\n'My_Key' = 1\n", "[ \"T\" ]\nmy-key = 2\n"},
		"several lines":    {"[t]\nmy-key = [\n  'a',\n]\nb = 1\n", "[t]\nmy-key = 2\nb = 1\n"},
		"inside a string":  {"a = '''\n[t]\nmy-key = 1\n'''\n", "a = '''\n[t]\nmy-key = 1\n'''\n\n[t]\nmy-key = 2\n"},
		"dotted key":       {"t.my-key = 1\n[api]\n", "t.my-key = 2\n[api]\n"},
		"other dotted key": {"t.b = 1\n[api]\n", "t.my-key = 2\nt.b = 1\n[api]\n"},
		"Windows lines":    {"[t]\r\nb = 1\r\n", "[t]\r\nmy-key = 2\r\nb = 1\r\n"},
	} {
		t.Run(name, func(t *testing.T) {
			edited, err := Set(test.before, "t", "my-key", 2)
			require.NoError(t, err)
			require.Equal(t, test.after, edited)
		})
	}
}

func TestDocumentThatCannotBeEditedIsRefused(t *testing.T) {
	for document, message := range map[string]string{
		"[t":                          "toml: ",
		"t = true":                    "edit the file by hand",
		"t = { my-key = 1 }":          "edit the file by hand",
		"[t]\nmy-key = 1\nmy_key = 1": "t.my-key is set twice",
	} {
		_, err := Set(document, "t", "my-key", 2)
		require.ErrorContains(t, err, message, document)
	}
}
