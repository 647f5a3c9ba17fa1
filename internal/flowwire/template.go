package flowwire

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/netsampler/goflow2/v2/decoders/netflow"
)

const (
	// maxFields bounds all templates of a decoder together.
	maxFields = 1 << 17
	// variable is the length of a field whose values each state their own.
	variable = 0xffff
	// reverseEnterprise marks the fields of the reverse direction (RFC 5103).
	reverseEnterprise = 29305
)

// template says how to cut a record into fields. It never changes once made.
type template struct {
	Fields  []field `json:"fields"`
	Options bool    `json:"options,omitempty"`
	// Least is the size of the shortest record.
	Least int `json:"least"`
}

// field is an element of IANA's registry, one of those after it in elements.go, or 0 for any other.
type field struct {
	Element uint16 `json:"e"`
	Length  uint16 `json:"l"`
}

func (t *template) weight() int {
	const overhead = 16
	if t == nil {
		return 0
	}
	return overhead + len(t.Fields)
}

func newTemplate(fields []netflow.Field, options bool) *template {
	t := &template{Options: options}
	for _, f := range fields {
		element := f.Type
		switch {
		case f.Length == 0: // it would cost time in every record, and has no value
			continue
		case f.PenProvided && f.Pen == reverseEnterprise && element < registered:
			element += reverse
		case f.PenProvided || element >= registered:
			element = 0
		}
		t.Fields = append(t.Fields, field{element, f.Length})
		if t.Least++; f.Length != variable {
			t.Least += int(f.Length) - 1
		}
	}
	return t
}

// cut reads the record at the start of data, and returns what follows it.
func (t *template) cut(data []byte, into *values) ([]byte, error) {
	for _, f := range t.Fields {
		length := int(f.Length)
		if length == variable {
			switch {
			case len(data) >= 1 && data[0] < 255:
				length, data = int(data[0]), data[1:]
			case len(data) >= 3:
				length, data = int(binary.BigEndian.Uint16(data[1:])), data[3:]
			}
		}
		if length > len(data) {
			return nil, errShort
		}
		into.set(f.Element, data[:length])
		data = data[length:]
	}
	return data, nil
}

// template returns a template, and the stream that gave it. NetFlow v9 scopes
// templates by address, so another port's serve a stream that has none.
func (d *Decoder) template(key streamKey, id uint16) (owner *stream, t *template) {
	if s := d.streams[key]; s != nil && (len(s.Templates) > 0 || key.Version != version9) {
		return s, s.Templates[id]
	}
	for _, s := range d.streams {
		if key.Version == version9 && s.Version == version9 && s.Domain == key.Domain && s.From.Addr() == key.From.Addr() &&
			s.Templates[id] != nil && (owner == nil || s.Sequence.Heard.After(owner.Sequence.Heard)) {
			owner, t = s, s.Templates[id]
		}
	}
	return owner, t
}

// learn takes in a set of templates.
func (d *Decoder) learn(s *stream, set dataSet) error {
	templates, err := readTemplates(s.Version, set)
	// The library takes padding, or the withdrawal of an options template, for one more that is cut short.
	if err != nil && !bytes.HasSuffix(set.Body, []byte{0, 0}) {
		return err
	}
	for id, t := range templates {
		if id < firstDataSet || t.Least == 0 { // padding, or a withdrawal, which does not count over UDP
			continue
		}
		if !d.makeRoom(s, t.weight()-s.Templates[id].weight()) {
			return errFull
		}
		if s.Templates == nil {
			s.Templates = map[uint16]*template{}
		}
		s.news = s.news || s.Templates[id] == nil
		s.Templates[id] = t
	}
	return nil
}

func (d *Decoder) makeRoom(s *stream, fields int) bool {
	for d.fields+fields > maxFields {
		if !d.evict(s) {
			return false
		}
	}
	d.fields += fields
	return true
}

func readTemplates(version uint16, set dataSet) (map[uint16]*template, error) {
	body, templates := bytes.NewBuffer(set.Body), map[uint16]*template{}
	switch kind := [2]uint16{version, set.ID}; kind {
	case [2]uint16{version9, 0}, [2]uint16{versionIPFIX, 2}:
		records, err := netflow.DecodeTemplateSet(version, body)
		for _, r := range records {
			templates[r.TemplateId] = newTemplate(r.Fields, false)
		}
		return templates, err
	case [2]uint16{version9, 1}:
		records, err := netflow.DecodeNFv9OptionsTemplateSet(body)
		for _, r := range records {
			templates[r.TemplateId] = newTemplate(slices.Concat(scopesV9(r.Scopes), r.Options), true)
		}
		return templates, err
	case [2]uint16{versionIPFIX, 3}:
		records, err := netflow.DecodeIPFIXOptionsTemplateSet(body)
		for _, r := range records {
			templates[r.TemplateId] = newTemplate(slices.Concat(r.Scopes, r.Options), true)
		}
		return templates, err
	}
	return nil, nil //nolint:nilnil // a reserved set is passed over
}

// scopesV9 gives NetFlow v9's scopes, which have numbers of their own, those of IPFIX.
func scopesV9(scopes []netflow.Field) []netflow.Field {
	const scopeInterface = 2
	for i, scope := range scopes {
		if scopes[i].Type = 0; scope.Type == scopeInterface {
			scopes[i].Type = ingressInterface
		}
	}
	return scopes
}
