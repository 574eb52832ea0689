"""`make bench`: us and the peers in one run, interleaved, each checked before its time counts."""
