# Which of Go's own packages use each word, and how often?
#   gaggle run examples/word-index/job.yaml --pilots 4
name: word-index
steps:
  # One task for each package gathers its source from the Go installation.
  gather:
    for: packages.csv
    run: |
      mkdir text
      find "$(go env GOROOT)/src/$package/" -name '*.go' -type f -exec cat {} + > "text/$package.txt"
    outputs: [text/$package.txt]

  # Each of these waits for one gather task only, and prefers the pilot that ran it.
  count:
    for: packages.csv
    run: mkdir counts && ./count-words "$package" < "text/$package.txt" > "counts/$package.txt"
    inputs: [count-words, text/$package.txt]
    outputs: [counts/$package.txt]

  # Each of these reads every count, so pilots fetch from one another.
  index:
    for: {letters: [a-d, e-l, m-r, s-z]}
    run: mkdir index && cat counts/*.txt | grep "^[$letters]" | sort | ./join-counts > "index/$letters.txt"
    env: {LC_ALL: C}
    inputs: [join-counts, counts/*.txt]
    outputs: [index/$letters.txt]

  top:
    run: cat index/*.txt | cut -d ' ' -f 1,2 | sort -k 2,2nr -k 1,1 | sed 100q > top-words.txt
    env: {LC_ALL: C}
    inputs: [index/*.txt]
    outputs: [top-words.txt]
