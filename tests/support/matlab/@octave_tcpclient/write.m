function count = write(client, data)
    % MATLAB's write runs other callbacks while it waits for its bytes to leave, and Octave's does not.
    % This one runs the first entry of CALLBACKS, which is code for the base workspace.
    global callbacks
    count = __tcpclient_write__(client, uint8(data));
    if ~isempty(callbacks)
        code = callbacks{1};
        callbacks(1) = [];
        evalin('base', [char(code), ';']);
    end
end
