package api

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// GPUsAttribute is the attribute in which a pilot lists its GPUs, with a record for each.
const GPUsAttribute = "AvailableGPUs"

// minGPUShare is the smallest Needs.GPUShare.
const minGPUShare = 0.001

// SetGPUs reads a whole number of GPUs, or a share of one such as 0.25.
func (n *Needs) SetGPUs(text string) error {
	text = strings.TrimSpace(text)
	amount, err := strconv.ParseFloat(text, 64)
	switch {
	case err != nil || strings.Trim(text, "+-.0123456789") != "":
		return fmt.Errorf("%.40q is no amount of GPUs: write a whole number such as 2, or a share of one such as 0.25", text)
	case amount < 0:
		return errors.New("the amount of GPUs cannot be negative")
	case amount > math.MaxInt32:
		return errors.New("the amount of GPUs is too large")
	case amount == math.Trunc(amount):
		n.GPUs = int(amount)
		n.GPUShare = 0
	case amount > 1:
		return fmt.Errorf("a task cannot have %.40s GPUs: it gets whole ones, such as %.0f, or a share of one, such as 0.5", text, math.Ceil(amount))
	case amount < minGPUShare:
		return fmt.Errorf("the smallest share of a GPU is %v", minGPUShare)
	default:
		n.GPUs = 1
		n.GPUShare = amount
	}
	return nil
}

// GPUsText spells the GPUs as SetGPUs reads them.
func (n *Needs) GPUsText() string {
	if n.GPUShare != 0 {
		return strconv.FormatFloat(n.GPUShare, 'f', -1, 64)
	}
	return strconv.Itoa(n.GPUs)
}

// CheckGPUShare refuses a share that SetGPUs would not have set.
func (n *Needs) CheckGPUShare() error {
	inRange := n.GPUShare >= minGPUShare && n.GPUShare < 1
	if n.GPUShare == 0 || (inRange && n.GPUs == 1) {
		return nil
	}
	return fmt.Errorf("gpu_share must be at least %v and below 1, and gpus must then be 1", minGPUShare)
}
