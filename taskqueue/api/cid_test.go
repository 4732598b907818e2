package api

import "testing"

func TestOnlyATempFileMayBeNamedByBLAKE3(t *testing.T) {
	sum := [32]byte{1, 2, 3}
	if _, err := ParseCID(TempCID(sum)); err == nil {
		t.Error("storage would take a temp file's CID for a SHA-256")
	}
	if got, err := ParseTempCID(TempCID(sum)); got != sum || err != nil {
		t.Errorf("got %x, %v", got, err)
	}
	for file, valid := range map[File]bool{
		{Name: "a", CID: CID(sum)}:                 true,
		{Name: "a", CID: CID(sum), Temp: true}:     true,
		{Name: "a", CID: TempCID(sum), Temp: true}: true,
		{Name: "a", CID: TempCID(sum)}:             false,
		{Name: "a", CID: "../b", Temp: true}:       false,
	} {
		if err := (&Outcome{End: Succeeded, Outputs: []File{file}}).Check(); (err == nil) != valid {
			t.Errorf("%+v: %v", file, err)
		}
	}
}
