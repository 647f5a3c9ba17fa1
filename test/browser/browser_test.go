// Package browser tests the dashboard in Debian's Chromium. With -screenshots DIR it saves what it sees.
package browser

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/chromedp"

	"github.com/multiip/multiip/test/internal/lab"
)

var screenshots = flag.String("screenshots", "", "the folder for screenshots")

func TestMain(m *testing.M) {
	lab.Main(lab.Needs{Packages: []string{"demo", "browser"}, Product: true}, m.Run)
}

func TestTheScriptsAreWellTyped(t *testing.T) {
	if out, err := exec.Command("tsc", "-p", filepath.Join(lab.Root(), "api/internal/dashboard")).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

// tab is a page in the browser. Its methods fail the test.
type tab struct {
	*testing.T
	do   func(...chromedp.Action[chromedp.Void]) error
	eval func(script string) (string, error)
	shot func() ([]byte, error)
	// downloads is the folder for the files that pages save.
	downloads string
}

const origin = "https://" + lab.Reached + ":7443/"

// open starts a browser, whose complaints about scripts and the security policy fail the test.
func open(t *testing.T) *tab {
	dir := t.TempDir()
	fonts := `<fontconfig><dir>/usr/share/fonts</dir><cachedir>` + dir + `/fonts</cachedir>
		<alias><family>monospace</family><prefer><family>DejaVu Sans Mono</family></prefer></alias>
		<alias><family>sans</family><prefer><family>Inter</family></prefer></alias>
		<alias><family>sans-serif</family><prefer><family>Inter</family></prefer></alias></fontconfig>`
	if err := os.WriteFile(dir+"/fonts.conf", []byte(fonts), 0o600); err != nil {
		t.Fatal(err)
	}
	// The lab runs as root, which Chromium's own sandbox refuses.
	ctx, stopBrowser := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("/usr/lib/chromium/chromium"), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.IgnoreCertErrors,
		chromedp.Flag("no-proxy-server", true), chromedp.WSURLReadTimeout(time.Minute), chromedp.Env("FONTCONFIG_FILE="+dir+"/fonts.conf", "HOME="+dir, "TZ=UTC"))...)
	ctx, closeTab := chromedp.NewContext(ctx)
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
	var listening sync.WaitGroup
	t.Cleanup(func() { closeTab(); stopBrowser(); cancel(); listening.Wait() })
	b := &tab{
		T: t, downloads: t.TempDir(),
		do: func(steps ...chromedp.Action[chromedp.Void]) error { return chromedp.Do(ctx, steps...) },
		eval: func(script string) (string, error) {
			return chromedp.Run(ctx, chromedp.Evaluate[string]("String("+script+")"))
		},
		shot: func() ([]byte, error) { return chromedp.Run(ctx, chromedp.FullScreenshot(100)) },
	}
	b.resize(1280, 800)
	_, err := chromedp.Run(ctx, func(ctx context.Context, _ *chromedp.Target) (cdp.Empty, error) {
		return chromedp.Call(ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{Behavior: browser.SetDownloadBehaviorBehaviorAllow, DownloadPath: b.downloads})
	})
	b.must(err)
	console := chromedp.Console(ctx)
	listening.Go(func() {
		for message, err := range console {
			if text := fmt.Sprint(message); err == nil && !strings.HasPrefix(text, "debug") && !strings.Contains(text, "the server responded with a status of 4") {
				t.Errorf("the browser says: %s", text)
			}
		}
	})
	return b
}

func (b *tab) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func (b *tab) resize(width, height int64) { b.must(b.do(chromedp.EmulateViewport(width, height))) }

// await waits until a script gives a value.
func (b *tab) await(script, want string) {
	b.Helper()
	lab.Eventually(b, func() error {
		if got, err := b.eval(script); err != nil || got != want {
			text, _ := b.eval("document.body.innerText")
			return errors.Join(err, fmt.Errorf("%s is %q, want %q, on this page:\n%s", script, got, want, text))
		}
		return nil
	})
}

func quote(text string) string {
	quoted, _ := json.Marshal(text)
	return string(quoted)
}

// shows waits until everything has loaded, and the page has some phrases.
func (b *tab) shows(phrases ...string) {
	b.Helper()
	for _, phrase := range phrases {
		b.await("document.body.innerText.includes("+quote(phrase)+")", "true")
	}
	b.await("document.querySelectorAll('[aria-busy]').length", "0")
}

func (b *tab) visit(page string, phrases ...string) {
	b.Helper()
	b.await("location.hash = "+quote("#/"+page), "#/"+page)
	b.shows(phrases...)
	b.await("[...document.querySelectorAll('.failure')].map(e => e.innerText).join('')", "")
}

func (b *tab) keys(keys string) { b.Helper(); b.must(b.do(chromedp.KeyEvent(keys))) }

// press works a link or a button as the keyboard does.
func (b *tab) press(label string) {
	b.Helper()
	b.await(`(e => (e.focus(), e === document.activeElement))([...document.querySelectorAll('a, button')].findLast(e => e.innerText === `+quote(label)+`))`, "true")
	b.keys("\r")
}

// enter types a line into the field that has the focus, which must have a name or an id.
func (b *tab) enter(field, text string) {
	b.Helper()
	b.await("document.activeElement.name || document.activeElement.id", field)
	b.await("document.activeElement.value = ''", "")
	b.keys(text + "\r")
}

func (b *tab) signIn(token string) { b.Helper(); b.enter("token", token) }

func (b *tab) search(text string) { b.Helper(); b.keys("/"); b.enter("search", text) }

// fill sets the fields of a form, given as names and values.
func (b *tab) fill(fields map[string]string) {
	b.Helper()
	for name, value := range fields {
		b.await("document.querySelector('[name="+name+"]').value = "+quote(value), value)
	}
}

// downloaded waits for a file, and returns its text.
func (b *tab) downloaded(name string) string {
	b.Helper()
	var text []byte
	lab.Eventually(b, func() (err error) {
		if text, err = os.ReadFile(filepath.Join(b.downloads, name)); err == nil && len(text) == 0 {
			err = fmt.Errorf("%s is empty", name)
		}
		return err
	})
	return strings.TrimSpace(string(text))
}

func (b *tab) save(name string) {
	b.Helper()
	b.await("document.documentElement.scrollWidth <= innerWidth", "true")
	if *screenshots != "" {
		image, err := b.shot()
		b.must(err)
		b.must(os.WriteFile(filepath.Join(*screenshots, name+".png"), image, 0o644))
	}
}
