// Package handover decides which pilots get the temp files of one that leaves.
//
// It is a pure core: the real pilot (package node) and the simulator each pass it their own Site.
package handover

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// rounds is how often the queue is asked for receivers.
	rounds = 3
	// maxFilesPerOffer keeps an offer within what its receiver reads.
	maxFilesPerOffer = 2048
)

// Site is how a leaving pilot reaches the others. File is the caller's description of a temp file.
type Site[File any] interface {
	// Contacts asks the queue for some of the site's pilots. It returns false if the queue does not answer.
	Contacts() ([]api.Contact, bool)
	// Offer asks a pilot to keep files, and says whether it has taken them all.
	Offer(receiver api.Contact, files []File) bool
}

// Spread offers files to the site's other pilots in turn, and returns those that none took.
func Spread[File any](site Site[File], self api.PilotID, files []File) (left []File) {
	for range rounds {
		if len(files) == 0 {
			break
		}
		contacts, answered := site.Contacts()
		if !answered {
			break
		}
		receivers := slices.DeleteFunc(contacts, func(c api.Contact) bool { return c.ID == self })
		if len(receivers) > 0 {
			files = offerEach(site, receivers, files)
		}
	}
	return files
}

// offerEach offers each file once. Each offer holds one receiver's share of the files not yet offered.
func offerEach[File any](site Site[File], receivers []api.Contact, files []File) (refused []File) {
	for turn := 0; len(files) > 0; turn++ {
		count := min(maxFilesPerOffer, (len(files)+len(receivers)-1)/len(receivers))
		if !site.Offer(receivers[turn%len(receivers)], files[:count]) {
			refused = append(refused, files[:count]...)
		}
		files = files[count:]
	}
	return refused
}
