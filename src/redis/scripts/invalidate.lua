-- KEYS: copies and leases.
-- ARGV: the channel, and the message (or nothing).
for _, key in ipairs(KEYS) do
  redis.call('DEL', key)
end
if ARGV[2] ~= '' then
  redis.call('PUBLISH', ARGV[1], ARGV[2])
end
