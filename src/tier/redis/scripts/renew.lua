-- KEYS: leases.
-- ARGV: the lease token, and the lease's length in ms.
for _, lease in ipairs(KEYS) do
  if redis.pcall('GET', lease) == ARGV[1] then
    redis.call('PEXPIRE', lease, ARGV[2])
  end
end
