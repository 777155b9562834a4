-- KEYS: the mark of a recent change, and then copies and leases.
-- ARGV: the mark's life in ms, the channel, and the message (or nothing).
for i = 2, #KEYS do
  redis.call('DEL', KEYS[i])
end
if ARGV[3] ~= '' then
  redis.call('PUBLISH', ARGV[2], ARGV[3])
end
-- This is last because a full Redis lets a script store only once it has written. An invalidation
-- that has been delivered does not fail for the mark's sake.
redis.pcall('SET', KEYS[1], '', 'PX', ARGV[1])
return { 1 }
