package parentconfig

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/limit"
	"github.com/cachetier/cachetier/internal/poolconf"
	"github.com/cachetier/cachetier/internal/ring"
	"github.com/cachetier/cachetier/nexthop"
)

type listKey struct {
	text        string
	defaultPort uint16
}

// A parentList is a parsed list, with its problems for each line that has it.
type parentList struct {
	parents                             []nexthop.Parent
	errs                                []error
	noPort, ipv6, lateWeight, emptyName bool
}

func isSeparator(r rune) bool { return r == ',' || r == ';' || r == ' ' || r == '\t' }

// parents returns the parents of a list, or nil if it is absent or bad.
func (p *parser) parents(key, text string, defaultPort uint16) []nexthop.Parent {
	if text == "" {
		return nil
	}
	list := p.lists[listKey{text, defaultPort}]
	if list == nil {
		text = strings.Clone(text) // so that the rules do not pin the whole file
		list = parseParents(text, defaultPort)
		p.lists[listKey{text, defaultPort}] = list
	}
	for _, err := range list.errs {
		p.errorf("%s: %v", key, err)
	}
	if list.errs != nil {
		return nil
	}
	if list.noPort {
		p.unportable("ATS would drop this rule: a parent has no port (taking %d)", defaultPort)
	}
	if list.lateWeight {
		p.warnf(diag.Caution, `%s: a "|" after "&" is part of the hash name; the weight goes first`, key)
	}
	if list.emptyName {
		p.warnf(diag.Caution, `%s: nothing follows an "&", so that parent's name on the ring is empty, as in ATS`, key)
	}
	if list.ipv6 {
		p.unportable("ATS would drop this rule: a parent is an IPv6 address")
	}
	return list.parents
}

func parseParents(text string, defaultPort uint16) *parentList {
	list := new(parentList)
	for item := range strings.FieldsFuncSeq(text, isSeparator) {
		if len(list.parents) == limit.GroupSize {
			list.errs = append(list.errs, fmt.Errorf("more than the limit of %d parents", limit.GroupSize))
			break
		}
		parent, err := parseParent(item)
		if err != nil {
			list.errs = append(list.errs, fmt.Errorf("%s: %w", conftext.Quote(item), err))
		}
		if parent.Port == 0 {
			parent.Port, list.noPort = defaultPort, true
		}
		list.ipv6 = list.ipv6 || strings.Contains(parent.Host, ":")
		list.emptyName = list.emptyName || parent.HashName == ring.NoName
		list.lateWeight = list.lateWeight || strings.Contains(parent.HashName, "|")
		list.parents = append(list.parents, parent)
	}
	if list.parents == nil {
		list.errs = append(list.errs, errors.New("the list is empty"))
	}
	// A password may hold separators, so no item of such a list is safe to show.
	if list.errs != nil && strings.Contains(text, "@") {
		list.errs = []error{fmt.Errorf("%s: %w; give them in Transport.Credentials or -parent-auth-file", conftext.Quote(text), hostname.ErrUser)}
	}
	return list
}

// parseParent reads host[:port][|weight][&name].
func parseParent(item string) (p nexthop.Parent, err error) {
	item, name, named := strings.Cut(item, "&")
	if named {
		p.HashName = cmp.Or(name, ring.NoName)
	}
	addr, weight, weighted := strings.Cut(item, "|")
	switch {
	case strings.Contains(addr, "://"):
		return p, errors.New("a parent is host:port, with no scheme")
	case strings.Count(addr, ":") > 1 && !strings.HasPrefix(addr, "["):
		return p, errors.New("not host:port; an IPv6 address needs brackets")
	}
	if p.Host, p.Port, err = hostname.Split(addr); err != nil || !weighted {
		return p, err
	}
	p.Weight, err = poolconf.Weight(weight)
	if err == nil && strings.Trim(weight, "0123456789.") != "" {
		err = errors.New("the weight must be a plain decimal number")
	}
	return p, err
}
