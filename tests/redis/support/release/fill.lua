-- KEYS: a copy and its lease, for each key.
-- ARGV: the lease token, and for each key the bytes to store (or nothing) and their life in ms.
for i = 1, #KEYS / 2 do
  local key, lease = KEYS[2 * i - 1], KEYS[2 * i]
  local copy, life = ARGV[2 * i], ARGV[2 * i + 1]
  if redis.pcall('GET', lease) == ARGV[1] then
    if copy ~= '' then
      redis.call('SET', key, copy, 'PX', life)
    end
    redis.call('DEL', lease)
  end
end
