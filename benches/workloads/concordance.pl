# Counts neighbouring words and doubled letters in a file.
use strict;
my (%pairs, $doubled);
while (my $line = <>) {
    my @words = split ' ', $line;
    $pairs{substr($words[$_ - 1], 0, 3) . '-' . substr($words[$_], 0, 2)}++ for 1 .. $#words;
    $doubled++ while $line =~ /([a-z])\1/g;
}
my @common = sort { $pairs{$b} <=> $pairs{$a} or $a cmp $b } keys %pairs;
print "$doubled @common[0 .. 4]\n";
