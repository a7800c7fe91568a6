# Runs llama.cpp's server. Each computer downloads the weights once, whatever is deployed later.
set -eu
weights="${EDGED_DATA:-.}/${MODEL_URL##*/}"
if [ ! -f "$weights" ]; then
    # A download that was cut short goes on at the next start.
    curl --fail --silent --show-error --location --continue-at - --output "$weights.part" "$MODEL_URL"
    mv "$weights.part" "$weights"
fi
exec llama-server --model "$weights" "$@"
