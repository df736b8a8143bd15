-- Shows what a Sheaf message has in the clear. docs/protocol.md is the specification.
--
--     tshark -X lua_script:sheaf.lua -r uplink.pcap
--
-- luacheck: read globals Proto ProtoField ProtoExpert DissectorTable base expert

local DEFAULT_PORT = 7420
local VERSION = 1
local INITIATION, RESPONSE, COOKIE, UNKNOWN, FRAME = 1, 2, 3, 4, 8
-- A frame's two flags are the low bits of its type.
local LAST_FRAME = FRAME + 3
-- Every message starts with its version and type, and a session's index.
local START = 4

local sheaf = Proto("sheaf", "Sheaf")

local names = {
    [INITIATION] = "Initiation",
    [RESPONSE] = "Response",
    [COOKIE] = "Cookie",
    [UNKNOWN] = "Unknown session",
    [FRAME] = "Frame",
}

local field = {
    version = ProtoField.uint8("sheaf.version", "Version", base.DEC, nil, 0xf0),
    type = ProtoField.uint8("sheaf.type", "Type", base.DEC, names),
    asks = ProtoField.bool("sheaf.asks", "Asks for a report", 8, nil, 0x01),
    protected = ProtoField.bool("sheaf.protected", "Protected by parity", 8, nil, 0x02),
    index = ProtoField.uint24("sheaf.index", "Session index", base.HEX),
    steering = ProtoField.uint8("sheaf.steering", "Steering byte", base.HEX),
    sequence = ProtoField.uint32("sheaf.sequence", "Sequence number"),
    records = ProtoField.bytes("sheaf.records", "Encrypted records"),
    tag = ProtoField.bytes("sheaf.tag", "Authentication tag"),
    ephemeral = ProtoField.bytes("sheaf.ephemeral", "Ephemeral key"),
    static = ProtoField.bytes("sheaf.static", "Encrypted static key"),
    hello = ProtoField.bytes("sheaf.hello", "Encrypted hello"),
    mac = ProtoField.bytes("sheaf.mac", "MAC"),
    cookie = ProtoField.bytes("sheaf.cookie", "Cookie"),
}
sheaf.fields = field

local malformed = ProtoExpert.new(
    "sheaf.malformed", "Too short, or of an unknown version or type",
    expert.group.MALFORMED, expert.severity.ERROR
)
sheaf.experts = { malformed }

---@class Part
---@field [1] ProtoField
---@field [2] integer? Its size. A part without one takes what the others leave.

--- What follows the start, for each type.
---@type table<integer, Part[]>
local layouts = {
    [INITIATION] = {
        { field.ephemeral, 32 }, { field.static, 48 }, { field.hello }, { field.tag, 16 },
        { field.mac, 16 }, { field.cookie, 16 },
    },
    [RESPONSE] = { { field.ephemeral, 32 }, { field.hello }, { field.tag, 16 } },
    [COOKIE] = { { field.mac, 16 }, { field.cookie, 16 } },
    [UNKNOWN] = { { field.sequence, 4 } },
    [FRAME] = { { field.sequence, 4 }, { field.records }, { field.tag, 16 } },
}

--- A message's type and the size of its variable part, or nothing if it is malformed.
---@param buffer Tvb
---@return integer?, integer?
local function measure(buffer)
    if buffer:len() < START or buffer(0, 1):bitfield(0, 4) ~= VERSION then
        return nil
    end
    local kind = buffer(0, 1):bitfield(4, 4)
    if kind > FRAME and kind <= LAST_FRAME then
        kind = FRAME
    end
    local rest = buffer:reported_len() - START
    for _, part in ipairs(layouts[kind] or {}) do
        rest = rest - (part[2] or 0)
    end
    if layouts[kind] and rest >= 0 then
        return kind, rest
    end
    return nil
end

---@param buffer Tvb
---@param packet Pinfo
---@param root TreeItem
function sheaf.dissector(buffer, packet, root)
    packet.cols.protocol = "Sheaf"
    local tree = root:add(sheaf, buffer())
    local kind, rest = measure(buffer)
    if not kind then
        packet.cols.info = "Malformed"
        tree:add_proto_expert_info(malformed)
        return
    end

    tree:add(field.version, buffer(0, 1))
    tree:add(field.type, buffer(0, 1), kind)
    if kind == FRAME then
        tree:add(field.asks, buffer(0, 1))
        tree:add(field.protected, buffer(0, 1))
    end
    tree:add(field.index, buffer(1, 3)):add(field.steering, buffer(1, 1))
    packet.cols.info = string.format("%s, session %06x", names[kind], buffer(1, 3):uint())

    local offset = START
    for _, part in ipairs(layouts[kind]) do
        local size = part[2] or rest
        -- A capture with a snap length holds only the first parts.
        if size > 0 and offset + size <= buffer:len() then
            tree:add(part[1], buffer(offset, size))
            if part[1] == field.sequence then
                packet.cols.info:append(", number " .. buffer(offset, size):uint())
            end
        end
        offset = offset + size
    end
    if kind == FRAME then
        packet.cols.info:append(string.format(", %d record bytes", rest))
    end
end

DissectorTable.get("udp.port"):add(DEFAULT_PORT, sheaf)
