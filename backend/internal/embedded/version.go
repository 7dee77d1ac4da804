package embedded

import (
	"reflect"
	"runtime"
	"runtime/debug"
	"strings"
)

// VersionOf returns the released version of a module that this program is linked with, or ""
// if that cannot be told. The program's go.mod chooses it, so it may be one that we have never
// seen. Function is any function of the module.
func VersionOf(module string, function any) string {
	var dependencies []*debug.Module
	if info, ok := debug.ReadBuildInfo(); ok {
		dependencies = info.Deps
	}
	code := runtime.FuncForPC(reflect.ValueOf(function).Pointer())
	source, _ := code.FileLine(code.Entry())
	return versionIn(dependencies, module, source)
}

// versionIn goes by the program's list of dependencies. A test binary has none, and then
// the path of one of the module's source files may show the version.
func versionIn(dependencies []*debug.Module, module, source string) string {
	for _, d := range dependencies {
		if d.Path != module {
			continue
		}
		if d.Replace != nil {
			d = d.Replace
		}
		if d.Path != module { // a fork or a folder, whose code may be anything
			return ""
		}
		return d.Version
	}
	_, rest, _ := strings.Cut("/"+source, "/"+module+"@")
	version, _, _ := strings.Cut(rest, "/")
	return version
}
