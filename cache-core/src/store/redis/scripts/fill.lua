-- ARGV[3]  the token whose leases are given back
-- then, for each entry: its mark, its payload (empty for none), and its life or 'remove' or 'release'

local lease = stamp .. '!' .. ARGV[3]
local items = {}
for i = 2, #KEYS do
  local key, mark, payload, life = KEYS[i], ARGV[3 * i - 2], ARGV[3 * i - 1], ARGV[3 * i]
  local admitted = admits(call('BITFIELD', ledger, 'GET', 'u48', mark)[1])
  if admitted and payload ~= '' then
    put(key, payload, life)
  elseif (admitted and life == 'remove') or get(key) == lease then
    call('DEL', key)
  end
  items[i - 1] = item(admitted and DONE or REFUSED, '', 0)
end
return reply(items)
