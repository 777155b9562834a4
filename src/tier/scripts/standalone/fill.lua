-- For each cache key:
--   KEYS: its copy, its lease, and its note of an unshared result.
--   ARGV: a lease token, the copy to store (or nothing), its life in ms, and the life in ms of a
--         note for those who wait (or 0).
-- Replies 0 for a copy that Redis refused to store, and otherwise 1.
local replies, held = {}, {}

-- The copies go first, because a full Redis stops refusing once a script has written anything.
for i = 1, #KEYS / 3 do
  local copy = ARGV[4 * i - 2]
  held[i] = redis.pcall('GET', KEYS[3 * i - 1]) == ARGV[4 * i - 3]
  local is_refused = held[i] and copy ~= ''
    and redis.pcall('SET', KEYS[3 * i - 2], copy, 'PX', ARGV[4 * i - 1]).err
  replies[i] = is_refused and 0 or 1
end

for i = 1, #KEYS / 3 do
  if held[i] then
    redis.call('DEL', KEYS[3 * i - 1])
    if ARGV[4 * i] ~= '0' then
      redis.pcall('SET', KEYS[3 * i], ARGV[4 * i - 3], 'PX', ARGV[4 * i])
    end
  end
end
return replies
