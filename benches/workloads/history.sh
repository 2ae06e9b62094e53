# Makes a repository, with a branch, a commit and a merge for each change.
set -e
export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
rm -rf history
git init --quiet --initial-branch=main history
cd history
git config user.name benchmark
git config user.email benchmark@example.com
git config core.fsync none
git commit --quiet --allow-empty --message start
for change in $(seq 12); do
    git switch --quiet --create "change-$change"
    head -n "$((change * 30))" ../prose-1 >notes
    git add notes
    git commit --quiet --message "change $change"
    git switch --quiet main
    git merge --quiet "change-$change"
done
git log --numstat --format=%s
