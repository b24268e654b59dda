#!/usr/bin/env bash
# What tpu_pod.sh runs on each worker to move files: tpu_files.sh receive ARCHIVE, or pack ARCHIVE FOLDER.
set -euo pipefail
archive=$2

if [[ $1 == pack ]]; then
  folder=${3/#\~\//$HOME/}
  [[ -d $folder ]] || exec tar -cf "$archive" -T /dev/null
  exec tar -cf "$archive" --exclude=checkpoints -C "$folder" .
fi

# A file of the worker's own is never replaced. So each that was sent leaves its checksum.
arrived=$(mktemp -d .msrs-arrived.XXXXXX) sums=.msrs-sent
trap 'rm -rf "$archive" "$arrived"' EXIT
tar -xf "$archive" -C "$arrived"
touch "$sums"
new=()
while IFS= read -r -d '' file; do
  file=${file#"$arrived/"}
  if cmp -s -- "$arrived/$file" "$file"; then continue; fi
  if [[ -e $file || -L $file ]] && ! grep -qxF -- "$(sha256sum -- "$file")" "$sums"; then
    echo "error: $HOSTNAME has another $file of its own. Move one of the two, or give --no-copy." >&2
    exit 2
  fi
  new+=("$file")
done < <(find "$arrived" -type f -print0)
((${#new[@]})) || exit 0
(cd "$arrived" && printf '%s\0' "${new[@]}" | xargs -0 sha256sum --) >>"$sums"
printf '%s\0' "${new[@]}" | tar -cf - -C "$arrived" --null -T - | tar -xf - --keep-directory-symlink
