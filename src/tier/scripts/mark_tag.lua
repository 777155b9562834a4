-- KEYS: a tag's mark.
-- ARGV: the invalidation's id, and the least life of the mark in ms.
-- The earlier mark may be from a process whose copies live longer, so its life is never cut short.
local life = math.max(tonumber(ARGV[2]), redis.call('PTTL', KEYS[1]))
-- A full Redis lets a script store only once it has written.
redis.call('PEXPIRE', KEYS[1], life)
redis.call('SET', KEYS[1], string.format('%s:%.0f', ARGV[1], life), 'PX', life)
return { 1 }
