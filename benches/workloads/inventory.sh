# Describes some files, with a dozen short processes for each.
for round in 1 2 3 4; do
    for file in *.c *.cpp *.js *.lua *.pl *.py *.rs *.sql; do
        lines=$(wc -l <"$file")
        longest=$(awk '{ if (length > most) most = length } END { print most }' "$file")
        common=$(head -n 40 "$file" | tr -cs 'a-z' '\n' | sort | uniq -c | sort -rn | sed -n "${round}p")
        echo "$(basename "$file") $lines $longest $common $(cksum <"$file" | cut -d ' ' -f 1)"
    done
done
