package matcher

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxSitesExplained bounds the sites that one wait speaks of.
const maxSitesExplained = 4

// addFactories says what is being done to get more pilots for a wait, and what hinders that.
func addFactories(wait api.Wait, sites []api.SiteStatus) api.Wait {
	if wait.Unserved != "" {
		wait.Detail += "; the factory submits no pilot for it: " + wait.Unserved
		return wait
	}
	var supplied []api.SiteStatus
	for _, site := range sites {
		allowed := len(wait.Sites) == 0 || slices.Contains(wait.Sites, site.Name)
		hasNews := !site.Reported.IsZero() || site.Problem != "" // a site with no factory may have a problem with its network
		if allowed && hasNews {
			supplied = append(supplied, site)
		}
	}
	noPilots := wait.Cause == api.CauseNoPilots
	if len(supplied) == 0 && noPilots {
		wait.Detail += ", and no factory has reported that it supplies any: start `gaggle factory` or `gaggle pilot`"
		return wait
	}
	supplied = slices.DeleteFunc(supplied, func(site api.SiteStatus) bool { return siteNews(site) == "" })
	if len(supplied) == 0 && noPilots {
		wait.Detail += "; the factory is running, and has yet to submit one"
	}
	// Sites with problems come first.
	slices.SortStableFunc(supplied, func(a, b api.SiteStatus) int { return min(len(b.Problem), 1) - min(len(a.Problem), 1) })
	for _, site := range supplied[:min(len(supplied), maxSitesExplained)] {
		wait.Detail += "; at " + site.Name + ", " + siteNews(site)
		wait.Problem = cmp.Or(wait.Problem, site.Problem)
	}
	if len(supplied) > maxSitesExplained {
		wait.Detail += "; `gaggle sites` shows the other sites"
	}
	return wait
}

// siteNews is all that there is to say of a factory's site, which may be nothing.
func siteNews(site api.SiteStatus) string {
	var parts []string
	if site.Banned {
		parts = append(parts, "an admin has banned the site")
	} else if !site.AsideUntil.IsZero() {
		parts = append(parts, "the queue has set the site aside")
	}
	if site.Problem != "" {
		parts = append(parts, site.Problem)
	}
	if site.QueuedPilots > 0 {
		parts = append(parts, queuedText(site))
	}
	if site.Limit != "" {
		parts = append(parts, "no more pilots are submitted now: "+site.Limit)
	}
	return strings.Join(parts, "; ")
}

// queuedText counts a site's queued pilots, and names their batch jobs by reason.
func queuedText(site api.SiteStatus) string {
	var reasons []string
	ids := map[string][]string{}
	for _, pilot := range site.Queued {
		if ids[pilot.Reason] == nil {
			reasons = append(reasons, pilot.Reason)
		}
		ids[pilot.Reason] = append(ids[pilot.Reason], pilot.BatchJob)
	}
	text := fmt.Sprintf("%d pilots are queued", site.QueuedPilots)
	if site.QueuedPilots == 1 {
		text = "1 pilot is queued"
	}
	separator := ": "
	for _, reason := range reasons {
		form := "batch jobs %s are %s"
		if len(ids[reason]) == 1 {
			form = "batch job %s is %s"
		}
		text += separator + fmt.Sprintf(form, strings.Join(ids[reason], ", "), reason)
		separator = ", "
	}
	return text
}
