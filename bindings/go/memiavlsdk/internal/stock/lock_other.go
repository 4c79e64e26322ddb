//go:build !unix

package stock

import (
	"errors"
	"os"
)

func lockShared(*os.File) error { return errors.ErrUnsupported }
